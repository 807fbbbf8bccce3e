"""All that touches a user's PyMC or Bambi model. Importing any of it imports PyMC."""
