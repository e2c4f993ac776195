"""Conic constraints. Each file has one kind of cone: its public class, and its geometry."""
