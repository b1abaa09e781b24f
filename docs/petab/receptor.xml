<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4">
  <model id="receptor">
    <listOfCompartments>
      <compartment id="cell" size="1"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="free" compartment="cell" initialConcentration="1"/>
      <species id="bound" compartment="cell" initialConcentration="0"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="ligand" value="1"/>
      <parameter id="k_on" value="0.3"/>
      <parameter id="k_off" value="0.2"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="binding">
        <listOfReactants><speciesReference species="free"/></listOfReactants>
        <listOfProducts><speciesReference species="bound"/></listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>cell</ci>
              <apply><minus/>
                <apply><times/><ci>k_on</ci><ci>ligand</ci><ci>free</ci></apply>
                <apply><times/><ci>k_off</ci><ci>bound</ci></apply>
              </apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
