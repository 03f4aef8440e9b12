"""What the solver and the estimators return, and its pictures and labels."""
