"""What describes a telescope: tables of antennas and directions, and arrays such as gains."""
