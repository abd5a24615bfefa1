"""How the functions of `api` put the public parts together."""
