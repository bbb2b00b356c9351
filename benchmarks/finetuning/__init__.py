"""Fine-tuning by a sparse change, beside LoRA."""
