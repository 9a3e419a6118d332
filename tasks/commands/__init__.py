"""What a command or a Prefect task calls."""
