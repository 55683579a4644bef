"""The `atm-tracker` command."""
