"""The results schema, declared once; storage, masking and export."""
