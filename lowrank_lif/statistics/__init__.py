"""From a joint distribution to what users ask for, with its error."""
