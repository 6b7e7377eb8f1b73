"""MAP, SVI and NUTS, all with the states integrated out."""
