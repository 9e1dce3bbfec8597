"""The steps that carry out a plan. Each follows the settings, guesses nothing, and notes what it did."""
