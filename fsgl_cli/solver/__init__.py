"""Arrays in, a certified solution out. Nothing here touches files or scikit-learn."""
