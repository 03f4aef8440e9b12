"""The stationary state as users meet it: checked arguments, and one method a statistic."""
