"""The Streamlit app. It gathers settings, calls the library and displays the results."""
