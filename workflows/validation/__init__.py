"""Studies that check bwdask against LAL, the paper, injections and its own releases. Users need none of them."""
