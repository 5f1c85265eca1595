"""The numerics behind `bilby_sft.paper`. The likelihood uses none of them."""
