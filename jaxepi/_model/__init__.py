"""The declaration: what a model is, and the checked inputs that it runs on."""
