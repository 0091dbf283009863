name: napari-epp
display_name: Edge-Preserving Deblur
categories: [Image Processing]
contributions:
  commands:
    - id: napari-epp.deblur
      title: Deblur
      python_name: napari_epp.widgets.deblur.widget:DeblurWidget
    - id: napari-epp.psf
      title: PSF
      python_name: napari_epp.widgets.psf:PsfWidget
    - id: napari-epp.compare
      title: Compare
      python_name: napari_epp.widgets.compare.widget:CompareWidget
    - id: napari-epp.tissue
      title: Load the tissue sample
      python_name: napari_epp.samples:tissue
    - id: napari-epp.cell
      title: Load the cell sample
      python_name: napari_epp.samples:cell
    - id: napari-epp.filaments
      title: Load the filaments sample
      python_name: napari_epp.samples:filaments
    - id: napari-epp.filament_stack
      title: Load the filament stack sample
      python_name: napari_epp.samples:filament_stack
  widgets:
    - command: napari-epp.deblur
      display_name: Deblur
    - command: napari-epp.psf
      display_name: PSF
    - command: napari-epp.compare
      display_name: Compare
  menus:
    napari/layers/filter:
      - command: napari-epp.deblur
  sample_data:
    - command: napari-epp.tissue
      key: tissue
      display_name: Tissue (brightfield, RGB)
    - command: napari-epp.cell
      key: cell
      display_name: Cell (phase)
    - command: napari-epp.filaments
      key: filaments
      display_name: Filaments (simulated widefield)
    - command: napari-epp.filament_stack
      key: filament-stack
      display_name: Filament stack (simulated confocal)
