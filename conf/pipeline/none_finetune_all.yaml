# ea_finetune_all without alignment.
base: ea_finetune_all
alignment: none
