"""The Pyomo blocks that model files are written with, and their transcription to a grid."""
