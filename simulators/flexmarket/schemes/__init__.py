"""The papers' own schemes and auctions, and the catalogue of which market has which scheme."""
