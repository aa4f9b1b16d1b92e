"""What TS 29.500 and TS 29.571 give every API: messages, routes, problems and common types."""
