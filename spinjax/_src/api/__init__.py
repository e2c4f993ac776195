"""What users call. Each function only composes the layers below."""
