"""One solve of the nonlinear programme, on a fixed grid."""
