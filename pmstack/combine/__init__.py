"""From weights and fits to the draws of their mixture."""
