"""All timing: OpenSTA in `sta`, the fast timer in `fast`, and what placing and finishing make of them."""
