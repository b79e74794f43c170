"""Files and values whose form others define: SFTs, strain, text tables and units."""
