"""A compiler that replaces `vmap`: a pure JAX function of one row runs a row per SIMD lane or GPU thread."""
