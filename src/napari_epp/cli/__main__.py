from napari_epp.cli._command import main

if __name__ == "__main__":
    main()
