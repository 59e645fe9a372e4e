"""The episense command: arguments in, text out."""
