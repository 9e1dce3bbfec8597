"""The training methods: for each stage its networks, its loss, and how it is evaluated."""
