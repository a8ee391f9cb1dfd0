"""Methods for what the others do not take: three levels, and nonlinear terms."""
