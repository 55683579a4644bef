"""What all sequencers share. A vendor's folder only prints, interprets and talks."""
