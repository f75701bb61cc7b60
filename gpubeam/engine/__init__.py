"""What streams samples: the engines, with their arguments, updates and self-tests."""
