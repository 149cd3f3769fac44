"""What any inverse problem has: spaces and an operator. It knows nothing of CT."""
