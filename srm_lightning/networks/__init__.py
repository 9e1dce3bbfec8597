"""The networks that propose cash, as plain torch modules."""
