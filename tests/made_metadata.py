"""Small descriptions of images, in each vendor's terms."""

OME = """<OME><Instrument ID="I">
<Objective ID="other" LensNA="0.3"/><Objective ID="O" LensNA="1.2" NominalMagnification="60"/>
<Filter ID="F"><TransmittanceRange CutIn="580" CutOut="620"/></Filter></Instrument>
<Image><InstrumentRef ID="I"/><ObjectiveSettings ID="O" Medium="Water"/>
<StageLabel Name="A1" X="1.5" XUnit="mm" Y="-20" Z="7"/>
<Pixels PhysicalSizeX="100" PhysicalSizeXUnit="nm" PhysicalSizeZ="0.3" TimeIncrement="250"
 TimeIncrementUnit="µs">
<Channel Name="a" Color="16711935" AcquisitionMode="SpinningDiskConfocal" PinholeSize="50"
 EmissionWavelength="0.52" EmissionWavelengthUnit="µm"><LightSourceSettings Wavelength="488"/>
</Channel>
<Channel Name="b" AcquisitionMode="MultiPhotonMicroscopy" ExcitationWavelength="1040">
<LightPath><EmissionFilterRef ID="F"/></LightPath></Channel>
<Channel Name="c" AcquisitionMode="LaserScanningConfocalMicroscopy" ContrastMethod="DIC"/>
<Channel Name="d" AcquisitionMode="STED" EmissionWavelength="660"/>
</Pixels></Image></OME>"""

CZI = """<ImageDocument><Metadata><Information><Image>
<ObjectiveSettings><ObjectiveRef Id="2"/><RefractiveIndex>1.518</RefractiveIndex>
</ObjectiveSettings><Dimensions><Channels>
<Channel Id="a" Name="EGFP"><AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode>
<DetectionWavelength><Ranges>500-540</Ranges></DetectionWavelength>
<ExcitationWavelength>488</ExcitationWavelength><PinholeSizeAiry>1.5</PinholeSizeAiry></Channel>
<Channel Id="b" Name="light"><AcquisitionMode>WideField</AcquisitionMode>
<IlluminationType>Transmitted</IlluminationType></Channel></Channels>
<T><Positions><Interval><Increment>5</Increment></Interval></Positions></T>
<S><Scenes><Scene Index="0" Name="left"><CenterPosition>10,20</CenterPosition></Scene>
<Scene Index="1" Name="right"><CenterPosition>30,40</CenterPosition></Scene></Scenes></S>
</Dimensions></Image><Instrument><Objectives><Objective Id="1"><LensNA>0.3</LensNA></Objective>
<Objective Id="2"><LensNA>1.4</LensNA></Objective></Objectives></Instrument></Information>
<Scaling><Items><Distance Id="X"><Value>1e-7</Value></Distance>
<Distance Id="Z"><Value>3e-7</Value></Distance></Items></Scaling>
<DisplaySetting><Channels><Channel Id="a"><Color>#FF00FF00</Color></Channel></Channels>
</DisplaySetting></Metadata></ImageDocument>"""

LIF_CONFOCAL = """<ATLConfocalSettingDefinition NumericalAperture="1.3" Immersion="GLYC"
 PinholeAiry="1" EmissionWavelengthForPinholeAiryCalculation="580" StagePosX="0.002"
 StagePosY="0.001"><Spectro><MultiBand Channel="1" LeftWorld="500" RightWorld="540"
 DyeName="Leica/FITC"/><MultiBand Channel="3" LeftWorld="600" RightWorld="680"/></Spectro>
</ATLConfocalSettingDefinition><LDM_Block_Sequential><LDM_Block_Sequential_List>
<ATLConfocalSettingDefinition><LaserLineSetting LaserLine="488" IntensityDev="2"/>
<LaserLineSetting LaserLine="496" IntensityDev="0"/><DetectorList>
<Detector Channel="1" IsActive="1"/><Detector Channel="3" IsActive="0"/></DetectorList>
</ATLConfocalSettingDefinition>
<ATLConfocalSettingDefinition><LaserLineSetting LaserLine="561" IntensityDev="5"/><DetectorList>
<Detector Channel="3" IsActive="1"/><Detector Channel="100" Name="PMT Trans" IsActive="1"/>
</DetectorList></ATLConfocalSettingDefinition></LDM_Block_Sequential_List></LDM_Block_Sequential>"""

LIF_SPECTRAL = """<ATLConfocalSettingDefinition><LaserLineSetting LaserLine="488" IntensityDev="2"/>
<DetectorList><Detector Channel="1" IsActive="1"/></DetectorList>
<Spectro><MultiBand Channel="1" LeftWorld="600" RightWorld="640"/></Spectro>
<LambdaDefinition LambdaDetectionBandWidth="10"><PreLambdaSpectro><Spectro>
<MultiBand Channel="1" LeftWorld="380" RightWorld="397"/></Spectro></PreLambdaSpectro>
</LambdaDefinition></ATLConfocalSettingDefinition>"""

LIF_CAMERA = """<ATLCameraSettingDefinition ObjectiveName="HC PL APO 63x/1.40 OIL">
<WideFieldChannelInfo ContrastingMethodName="FLUO" EmissionWavelength="527" UserDefName="GFP"/>
<WideFieldChannelInfo ContrastingMethodName="TL-PH" EmissionWavelength="0"/>
</ATLCameraSettingDefinition>"""

FIJI_INFO = """ SizeC = 3
Information|Image|Channel|AcquisitionMode #1 = LaserScanningConfocalMicroscopy
Information|Image|Channel|AcquisitionMode #2 = LaserScanningConfocalMicroscopy
Information|Image|Channel|AcquisitionMode #3 = WideField
Information|Image|Channel|EmissionWavelength #2 = 610
Information|Image|Channel|EmissionWavelength #1 = 455
Information|Image|Channel|IlluminationType #1 = Epifluorescence
Information|Image|Channel|IlluminationType #2 = Transmitted
Information|Image|Channel|IlluminationType #3 = Epifluorescence
Information|Image|Channel|Name #1 = nuclei
Information|Image|Channel|Name #2 = light
Information|Image|Channel|Name #3 = a = b
Information|Image|Channel|PinholeSizeAiry = 1.2
Information|Instrument|Objective|Immersion = Water
Information|Instrument|Objective|LensNA = 1.2"""

METASERIES = """<MetaData><prop id="Description" type="string" value=""/>
<prop id="ApplicationName" type="string" value="MetaMorph"/><PlaneInfo>
<prop id="spatial-calibration-state" type="bool" value="on"/>
<prop id="spatial-calibration-x" type="float" value="0.2"/>
<prop id="spatial-calibration-y" type="float" value="0.2"/>
<prop id="spatial-calibration-units" type="string" value="um"/>
<prop id="stage-position-x" type="float" value="5"/>
<prop id="stage-position-y" type="float" value="6"/>
<prop id="z-position" type="float" value="{z}"/><prop id="wavelength" type="float" value="536"/>
<custom-prop id="_IllumSetting_" type="string" value="FITC"/>
<custom-prop id="_MagNA_" type="float" value="0.75"/>
<custom-prop id="_MagRI_" type="float" value="1"/></PlaneInfo></MetaData>"""

LSM = {
    "VoxelSizeX": 2e-7,
    "VoxelSizeZ": 5e-7,
    "DimensionZ": 4,
    "DimensionChannels": 2,
    "TimeIntervall": 3.0,
    "Positions": [[1e-3, 2e-3, 0.0], [3e-3, 4e-3, 1e-6]],
    "ChannelColors": {"ColorNames": ["Ch1", "ChD"], "Colors": [[0, 255, 0, 0], [255, 255, 255, 0]]},
    "ScanInformation": {
        "Objective": "C-Apochromat 40x/1.20 W Korr",
        "Tracks": [
            {"Acquire": 0, "DetectionChannels": [{"Acquire": 1}]},
            {
                "Acquire": 1,
                "IlluminationChannels": [{"Wavelength": 488.0}, {"Wavelength": 633.0}],
                "BeamSplitters": [{"Filter": "HFT 488"}],
                "DetectionChannels": [
                    {"Acquire": 1, "FilterName": "BP 505-535", "PinholeDiameter": 70.5},
                    {"Acquire": 1, "ChannelName": "ChD"},
                ],
            },
        ],
    },
}

IMARIS = {
    "Image": {
        "Unit": "um", "NumericalAperture": "1.4", "MicroscopeMode": "LightSheet", "Name": "file",
        "ExtMin0": "10", "ExtMax0": "12", "ExtMin1": "0", "ExtMax1": "1.8",
        "ExtMin2": "0", "ExtMax2": "1.5",
    },
    "Channel 0": {"Name": "GFP", "Color": "0.000 1.000 0.000", "LSMEmissionWavelength": "510 nm"},
    "Channel 1": {"Name": "(name not specified)"},
    "TimeInfo": {"TimePoint1": "2024-01-01 10:00:00.000", "TimePoint2": "2024-01-01 10:00:30.000"},
}  # fmt: skip

OLYMPUS = {
    "ProfileSaveInfo": {"Name": "a", "Version": "2.0.0.0"},
    "Acquisition Parameters Common": {"ImageCaputreDate": "'2012-07-26 15:13:35'"},
    "Reference Image Parameter": {
        "WidthConvertValue": 0.1, "WidthUnit": '"um"',
        "HeightConvertValue": 0.2, "HeightUnit": '"um"',
    },
    "Channel 1 Parameters": {
        "CH Name": '"CH1"', "DyeName": '"EGFP"', "Confocal": '"ON"', "BF Name": '"BA505-535"',
        "EmissionWavelength": 0, "ExcitationWavelength": 488,
    },
    "Channel 2 Parameters": {
        "CH Name": '"TD1"', "DyeName": '"None"', "LightType": '"Transmitted Light"',
    },
}  # fmt: skip
OLYMPUS_PLANE = {
    "Acquisition Parameters Common": {
        "ObjectiveLens Name": '"UPLSAPO 60X W NA:1.20"', "ObjectiveLens NAValue": 1.2,
        "Magnification": 60, "PinholeDiameter": 121000,
    },
    "Axis 6 Parameters": {"AbsPositionValue": 600, "Resolution": 10},
}  # fmt: skip
