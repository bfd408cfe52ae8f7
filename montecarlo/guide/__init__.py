"""Guided Monte Carlo: paths that estimate only the error of an approximate solution.

For any functions g_i with a Lipschitz gradient, and their residuals r_i = g_{i-1} - g_i + A g_i / q,

    E f(Y_{t_n}) = g_n(x) + E [ (f - g_0)(Y_{t_n}) + Σ_j r_{n-j+1}(Y_{t_j}) ],

since the mean of (g - A g / q)(Y) one exponential time later is g. In real time, by Dynkin's formula,

    E f(Y_T) = g(T, x) + E [ (f - g(0, ·))(Y_T) + ∫ (A g - ∂g/∂s)(s, Y_{T-s}) ds ].

With a discount each term carries the path's discount factor. A g stands for A g - c g + running, and g is the
rebate on and beyond a barrier, so a path that is stopped adds nothing more.

A poor guide g raises the variance of these sums, and does not move their mean.
"""
