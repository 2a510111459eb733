"""The field's own objects: the gradient table, its shells, a scan, its subject, and tensors."""
