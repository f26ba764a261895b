"""What every other part uses: errors, limits, display, devices, grids and coordinates."""
