"""The generator A_Y on a finite element space: its local terms and its jump integrals."""
