"""Other libraries' decoders, on the same features and folds."""
