"""YAML and command-line overrides into typed settings. Imports nothing slow."""
