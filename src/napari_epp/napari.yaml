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
    - id: napari-epp.widefield_stack
      title: Load the widefield stack sample
      python_name: napari_epp.samples:widefield_stack
    - id: napari-epp.live_cell
      title: Load the live cell sample
      python_name: napari_epp.samples:live_cell
    - id: napari-epp.read
      title: Open a microscope's file
      python_name: napari_epp.widgets.io:get_reader
    - id: napari-epp.write_ome_tiff
      title: Save as OME-TIFF
      python_name: napari_epp.widgets.io:write_layers
    - id: napari-epp.write_ome_zarr
      title: Save as OME-Zarr
      python_name: napari_epp.widgets.io:write_layers
    - id: napari-epp.write_imagej_tiff
      title: Save as ImageJ TIFF
      python_name: napari_epp.widgets.io:write_layers
    - id: napari-epp.write_png
      title: Save as PNG
      python_name: napari_epp.widgets.io:write_layers
  readers:
    # No plain TIFF, PNG or folder: napari would ask which reader to use for each of them.
    - command: napari-epp.read
      filename_patterns:
        ["*.czi", "*.nd2", "*.lif", "*.lsm", "*.dv", "*.r3d", "*.mrc", "*.ims", "*.h5", "*.hdf5",
         "*.oib", "*.oif", "*.ome.tif", "*.ome.tiff", "*.ome.btf", "*.companion.ome", "zarr.json",
         "*.zattrs"]
  writers:
    - command: napari-epp.write_ome_tiff
      display_name: OME-TIFF
      layer_types: ["image+"]
      filename_extensions: [".ome.tif", ".ome.tiff"]
    - command: napari-epp.write_ome_zarr
      display_name: OME-Zarr
      layer_types: ["image+"]
      filename_extensions: [".ome.zarr", ".zarr"]
    - command: napari-epp.write_imagej_tiff
      display_name: ImageJ TIFF
      layer_types: ["image+"]
      filename_extensions: [".tif", ".tiff"]
    - command: napari-epp.write_png
      display_name: PNG
      layer_types: ["image+"]
      filename_extensions: [".png"]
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
    - command: napari-epp.widefield_stack
      key: widefield-stack
      display_name: Widefield stack (simulated)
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
    - command: napari-epp.live_cell
      key: live-cell
      display_name: Live cell (simulated time-lapse)
