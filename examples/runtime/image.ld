/* One segment that lies in the file as it lies in memory, so that a Multiboot loader can copy it
   by the addresses in the header without parsing ELF. */
ENTRY(rootmode_start)

PHDRS { image PT_LOAD; }

SECTIONS {
    . = 1M;
    rootmode_image_start = .;
    .text : { KEEP(*(.multiboot)) *(.text .text.*) } :image
    .rodata : { *(.rodata .rodata.*) }
    .data : { *(.data .data.*) *(.got .got.*) }
    rootmode_load_end = .;
    .bss : { *(.bss .bss.*) *(COMMON) }
    . = ALIGN(4K);
    rootmode_image_end = .;

    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table*) *(.note .note.*) *(.comment) }
}

ASSERT(DEFINED(rootmode_start), "an image needs rootmode_runtime::entry! and panic = abort in its profile");
