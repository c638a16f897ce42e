"""The estimators, one a file, beside what they share."""
