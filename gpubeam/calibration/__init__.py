"""From visibilities to gains. docs/method.md has the mathematics."""
