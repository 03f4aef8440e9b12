"""What users call: checked arguments, and one method a statistic."""
