"""What the classes that users store need in order to keep their released formats."""
