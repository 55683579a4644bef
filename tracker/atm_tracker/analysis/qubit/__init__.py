"""All that one qubit's run says, from the raw findings to the report's fields."""
