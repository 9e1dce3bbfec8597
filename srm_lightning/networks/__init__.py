"""The cash policy and its networks, as plain torch modules."""
