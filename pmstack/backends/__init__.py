"""What a fit can do: the protocols, and the three back ends that offer them."""
