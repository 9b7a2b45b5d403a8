"""The target for NVIDIA's GPUs: a row in each thread."""
