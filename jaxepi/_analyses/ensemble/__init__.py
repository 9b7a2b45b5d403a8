"""Many runs with chance in them: the engines of whole people, in blocks, and what is asked of the runs."""
