"""Reading tables of blood samples."""
