"""Networks that their own scripts have trained, and what else can be done with them afterwards."""
