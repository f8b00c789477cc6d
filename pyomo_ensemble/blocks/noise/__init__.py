"""What a stage does about noise: an exact mean where its dynamics are linear, and sample paths elsewhere."""
