"""Fine-tuning by a sparse change, beside full fine-tuning and LoRA."""
