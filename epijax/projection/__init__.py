"""What would happen if: scenarios under every draw of an estimate, and their appraisal."""
