"""What the flaggers of all back ends share: the rules, and the tables made from the gains."""
